"""The container service: any image under a CPU quota. Transcoders are built on it too."""
