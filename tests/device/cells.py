"""The fused cells that torch calls off the CPU. Like CUDA's, they don't broadcast."""

import torch


def _require_sizes(from_input, from_hidden, state, gates):
    if from_input.shape != from_hidden.shape or state.numel() * gates != from_input.numel():
        raise RuntimeError("Expected tensors of the same size")


def lstm(from_input, from_hidden, cell, input_bias=None, hidden_bias=None):
    _require_sizes(from_input, from_hidden, cell, 4)
    bias = 0 if input_bias is None else input_bias + hidden_bias
    i, f, g, o = (from_input + from_hidden + bias).chunk(4, 1)
    i, f, g, o = i.sigmoid(), f.sigmoid(), g.tanh(), o.sigmoid()
    cell = f * cell + i * g
    return o * cell.tanh(), cell, torch.cat([i, f, g, o], 1)


def lstm_backward(dh, dc, old_cell, cell, workspace, has_bias):
    i, f, g, o = workspace.chunk(4, 1)
    dh = torch.zeros_like(cell) if dh is None else dh
    dc = dh * o * (1 - cell.tanh() ** 2) + (0 if dc is None else dc)
    di, df = dc * g * i * (1 - i), dc * old_cell * f * (1 - f)
    gates = torch.cat([di, df, dc * i * (1 - g * g), dh * cell.tanh() * o * (1 - o)], 1)
    return gates, dc * f, gates.sum(0)


def gru(from_input, from_hidden, hidden, input_bias=None, hidden_bias=None):
    _require_sizes(from_input, from_hidden, hidden, 3)
    if input_bias is not None:
        from_input, from_hidden = from_input + input_bias, from_hidden + hidden_bias
    (ir, iz, i_n), (hr, hz, hn) = from_input.chunk(3, 1), from_hidden.chunk(3, 1)
    r, z = (ir + hr).sigmoid(), (iz + hz).sigmoid()
    n = (i_n + r * hn).tanh()
    return n + z * (hidden - n), torch.cat([r, z, n, hidden, hn], 1)


def gru_backward(dh, workspace, has_bias):
    r, z, n, hidden, hn = workspace.chunk(5, 1)
    dz, dn = dh * (hidden - n) * z * (1 - z), dh * (1 - z) * (1 - n * n)
    dr = dn * hn * r * (1 - r)
    to_input, to_hidden = torch.cat([dr, dz, dn], 1), torch.cat([dr, dz, dn * r], 1)
    return to_input, to_hidden, dh * z, to_input.sum(0), to_hidden.sum(0)
