"""The transcode service: one ffmpeg container on each node of a slice, under a CPU quota."""

from sledge.services.transcode.service import Transcode

__all__ = ["Transcode"]
