"""The transcode service: one ffmpeg container on each node of a slice, under a CPU quota."""
