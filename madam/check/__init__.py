"""What is checked before any sample is read: outputs, other inputs and memory."""
