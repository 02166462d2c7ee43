"""One module per method: its settings, its fitted buffers and its checks."""
