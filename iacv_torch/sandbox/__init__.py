"""Runs the user's code again, and undoes whatever that changes.

IACV reruns the training step and loads samples of its own. That code may update BatchNorm's
statistics, append to a list, draw random numbers or log. Two things must hold all the same: the
real run goes on bit for bit as it would without IACV, and a rerun starts from the state that the
real step started from. So this package finds the Python objects that the user's code can reach,
records what each holds, and puts that back in place. The model itself is never cloned.

Start at `sandbox`. From the top down:

    sandbox, rollback    the context manager, and what it saves on entry and restores on exit
    step_state           the state before a real step, kept for its reruns
    tracked, places      which of the model's tensors differ between shadows, and where they are
    watcher              learns what changes, so that a snapshot is cheap
    snapshot, bulk       the records of many objects; what is too big to check at every step
    holders              which kind of record an object gets, and which objects are left alone
    copies, threads      which memory gets a copy; what other threads write to
    records, values      the record of one Python object; of one tensor or array
    iterators            the record of an iterator's position
    randomness, lazy     random generators; lazy layers
    signals, process     what is prevented, since it can't be undone: handlers that run, output
    exchanges            and messages to other ranks

Effects outside the process, and state inside the libraries that `holders` lists, are not undone.
"""
