"""The container service: any image under a CPU quota. The transcode service builds on it."""
