// A PrivateUse1 device in host memory: CPU kernels, CUDA's rules on mixing devices, its own generator.
#include <ATen/CPUGeneratorImpl.h>
#include <ATen/EmptyTensor.h>
#include <ATen/core/GeneratorForPrivateuseone.h>
#include <ATen/detail/PrivateUse1HooksInterface.h>
#include <ATen/native/CPUFallback.h>
#include <ATen/ops/_reshape_alias_native.h>
#include <ATen/ops/as_strided_native.h>
#include <ATen/ops/from_blob.h>
#include <ATen/ops/unfold_native.h>
#include <ATen/ops/view_native.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>
#include <c10/core/impl/alloc_cpu.h>
#include <torch/library.h>
#include <torch/version.h>

extern "C" {
long forbids_float64 = 0;
long counts_uploads = 0;  // whether a blocking copy to the device is a read too, as on CUDA
long reads = 0;  // the times that the host would have waited for the device
}

namespace {
using namespace at;
using std::optional;

constexpr auto TYPE = DeviceType::PrivateUse1;
const Device DEVICE(TYPE, 0);
const DispatchKeySet KEYS(DispatchKey::PrivateUse1);
thread_local int depth = 0;  // inside a kernel, copies to the host are no reads
Generator generator = at::detail::createCPUGenerator(1);

struct HostAllocator : Allocator {
  DataPtr allocate(size_t size) override {
    void* data = c10::alloc_cpu(size);
    return {data, data, &c10::free_cpu, DEVICE};
  }
  DeleterFnPtr raw_deleter() const override { return &c10::free_cpu; }
  void copy_data(void* to, const void* from, size_t size) const override {
    default_copy_data(to, from, size);
  }
} allocator;

struct Guard : c10::impl::DeviceGuardImplInterface {
  DeviceType type() const override { return TYPE; }
  DeviceIndex deviceCount() const noexcept override { return 1; }
  void setDevice(Device) const override {}
  void uncheckedSetDevice(Device) const noexcept override {}
  Device getDevice() const override { return DEVICE; }
  Device exchangeDevice(Device) const override { return DEVICE; }
  Stream getStream(Device) const noexcept override { return Stream(Stream::DEFAULT, DEVICE); }
  Stream getDefaultStream(Device) const override { return getStream(DEVICE); }
  Stream getNewStream(Device, int) const override { return getStream(DEVICE); }
  Stream exchangeStream(Stream) const noexcept override { return getStream(DEVICE); }
  void record(void**, const Stream&, DeviceIndex, c10::EventFlag) const override {}
  void block(void*, const Stream&) const override {}
  bool queryEvent(void*) const override { return true; }
  bool queryStream(const Stream&) const override { return true; }
  void synchronizeStream(const Stream&) const override {}
};

struct DeviceGenerator : CPUGeneratorImpl {
  DeviceGenerator() {
    device_ = DEVICE;
    key_set_ = KEYS;
  }
};

// Without `override`, since older versions of torch lack some of these.
struct Hooks : PrivateUse1HooksInterface {
  bool isBuilt() const { return true; }
  bool isAvailable() const { return true; }
  bool hasPrimaryContext(DeviceIndex) const { return true; }
  Generator getNewGenerator(DeviceIndex) const { return make_generator<DeviceGenerator>(); }
};
const int registered = (RegisterPrivateUse1HooksInterface(new Hooks), 0);

#if TORCH_VERSION_MAJOR == 2 && TORCH_VERSION_MINOR < 7
Generator new_generator(DeviceIndex) { return make_generator<DeviceGenerator>(); }
REGISTER_GENERATOR_PRIVATEUSE1(new_generator)
#endif

ScalarType allowed(optional<ScalarType> type) {
  TORCH_CHECK_TYPE(!(forbids_float64 && type == kDouble), "This device has no float64");
  return c10::dtype_or_default(type);
}

Tensor on_host(const Tensor& t) {
  return t.is_cpu() ? t : from_blob(t.data_ptr(), t.sizes(), t.strides(), t.options().device(kCPU));
}

Tensor make_empty(IntArrayRef sizes, optional<ScalarType> type, optional<Layout>, optional<Device>,
                  optional<bool>, optional<MemoryFormat> format) {
  return at::detail::empty_generic(sizes, &allocator, KEYS, allowed(type), format);
}

Tensor make_strided(IntArrayRef sizes, IntArrayRef strides, optional<ScalarType> type,
                    optional<Layout>, optional<Device>, optional<bool>) {
  return at::detail::empty_strided_generic(sizes, strides, &allocator, KEYS, allowed(type));
}

const Tensor& resize(const Tensor& t, IntArrayRef sizes, optional<MemoryFormat>) {
  if (t.sizes() == sizes) return t;
  t.unsafeGetTensorImpl()->set_sizes_contiguous(sizes);
  size_t needed = (t.numel() + t.storage_offset()) * t.itemsize();
  if (needed > t.storage().nbytes()) {
    t.storage().set_data_ptr_noswap(allocator.allocate(needed));
    t.storage().set_nbytes(needed);
  }
  return t;
}

Tensor copy_from(const Tensor& from, const Tensor& to, bool non_blocking) {
  reads += !depth && (to.is_cpu() || (counts_uploads && from.is_cpu() && !non_blocking));
  if (to.numel()) on_host(to).copy_(on_host(from));
  return to;
}

Tensor copy_and_resize(const Tensor& from, const Tensor& to) {
  to.resize_(from.sizes());
  return copy_from(from, to, false);
}

Tensor& set_view(Tensor& t, Storage storage, int64_t offset, IntArrayRef sizes, IntArrayRef strides) {
  t.unsafeGetTensorImpl()->set_storage_keep_dtype(storage);
  t.unsafeGetTensorImpl()->set_sizes_and_strides(sizes, strides, offset);
  return t;
}

Tensor& set_whole(Tensor& t, Storage storage) {
  return set_view(t, storage, 0, {int64_t(storage.nbytes() / t.itemsize())}, {1});
}

// As on CUDA, only a scalar that is read may stay on the host.
void require_one_device(const c10::FunctionSchema& schema, const torch::jit::Stack& stack) {
  auto value = stack.end() - schema.arguments().size();
  for (const auto& argument : schema.arguments()) {
    std::vector<Tensor> tensors;
    if (value->isTensor()) tensors = {value->toTensor()};
    if (value->isTensorList()) tensors = value->toTensorVector();
    bool written = argument.alias_info() && argument.alias_info()->isWrite();
    for (const auto& t : tensors)
      TORCH_CHECK(!t.defined() || !t.is_cpu() || (!t.dim() && !written),
                  "Expected all tensors to be on the same device, but `", argument.name(), "` of ",
                  schema.name(), " is on the CPU");
    ++value;
  }
}

// While it lives, a random CPU kernel draws from the device's generator.
struct InKernel {
  bool random;
  explicit InKernel(bool random) : random(random) { swap(), depth++; }
  ~InKernel() { depth--, swap(); }
  void swap() {
    if (!random) return;
    c10::impl::ExcludeDispatchKeyGuard unseen(c10::python_ks);
    auto host = at::detail::getDefaultCPUGenerator();
    auto state = host.get_state();
    host.set_state(generator.get_state());
    generator.set_state(state);
  }
};

void run_on_host(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  require_one_device(op.schema(), *stack);
  const auto& name = op.schema().name();
  reads += name == "aten::_local_scalar_dense" || name == "aten::equal" || name == "aten::nonzero";
  InKernel scope(op.hasTag(Tag::nondeterministic_seeded));
  native::cpu_fallback(op, stack);
}
}  // namespace

REGISTER_ALLOCATOR(TYPE, &allocator);
C10_REGISTER_GUARD_IMPL(PrivateUse1, Guard);

TORCH_LIBRARY(sim, m) {
  m.def("get_rng", [] { return generator.get_state(); });
  m.def("set_rng", [](const Tensor& state) { generator.set_state(state); });
}

TORCH_LIBRARY_IMPL(aten, PrivateUse1, m) {
  m.impl("empty.memory_format", make_empty);
  m.impl("empty_strided", make_strided);
  m.impl("resize_", resize);
  m.impl("_copy_from", copy_from);
  m.impl("_copy_from_and_resize", copy_and_resize);
  m.impl("set_.source_Storage_storage_offset", set_view);
  m.impl("set_.source_Storage", set_whole);
  m.impl("as_strided", native::as_strided_tensorimpl);
  m.impl("view", native::view);
  m.impl("_reshape_alias", native::_reshape_alias);
  m.impl("unfold", native::unfold);
}

TORCH_LIBRARY_IMPL(_, PrivateUse1, m) {
  m.fallback(torch::CppFunction::makeFromBoxedFunction<&run_on_host>());
}
