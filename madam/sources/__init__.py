"""Where samples come from: files, arrays or the simulator."""
