"""Each engine gives the shadows' gradients and scores, behind `protocol.Engine`."""
