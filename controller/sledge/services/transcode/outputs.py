"""ffmpeg's options for each kind of output, which it writes to the slice's results."""

from sledge.hosts.units import RESULTS

_SEGMENT_SECONDS = "2"
_LIVE_SEGMENTS = "10"
"""How many segments a live stream lists. Older ones are deleted, so that it fits its storage."""
# An ordinary MP4 has its index at the end, so one that is cut off does not play at all.
_FRAGMENTED = "+frag_keyframe+empty_moov+default_base_moof"
_APPLE_TAG = ("-tag:v", "hvc1")
"""The only tag with which Apple's players accept H.265."""


def streams(output: str | None) -> tuple[str, ...]:
    """Select the first video and audio streams. If the output is discarded, skip the audio."""
    return ("-map", "0:v:0", "-map", "0:a:0?", "-c:a", "aac") if output else ("-an",)


def rate(output: str | None, codec: str, bitrate: float | None) -> tuple[str, ...]:
    if bitrate:
        bits = f"{bitrate:.0f}"
        return ("-b:v", bits, "-maxrate", bits, "-bufsize", bits)
    # MPEG-4's default is 200 kbit/s at any size.
    return ("-q:v", "4") if output and codec == "mpeg4" else ()


def options(output: str | None, codec: str, once: bool) -> tuple[str, ...]:
    if output is None:
        return ("-f", "null", "-")
    key_frames = "-force_key_frames", f"expr:gte(t,n_forced*{_SEGMENT_SECONDS})"
    muxer = {"mp4": _mp4, "dash": _dash, "hls": _hls}[output]
    return (*(_APPLE_TAG if codec == "h265" else ()), *key_frames, *muxer(once))


def _mp4(once: bool) -> tuple[str, ...]:
    if once:
        return ("-movflags", _FRAGMENTED, "-flush_packets", "1", f"{RESULTS}/output.mp4")
    # One endless segment, named by its start, so that a restart overwrites no recording.
    return (
        *("-f", "segment", "-segment_time", "1000000000", "-strftime", "1"),
        *("-segment_format_options", f"movflags={_FRAGMENTED}:flush_packets=1"),
        f"{RESULTS}/output-%Y%m%dT%H%M%S.mp4",
    )


def _dash(once: bool) -> tuple[str, ...]:
    return (
        *("-f", "dash", "-dash_segment_type", "mp4", "-seg_duration", _SEGMENT_SECONDS),
        *(() if once else ("-window_size", _LIVE_SEGMENTS)),
        f"{RESULTS}/manifest.mpd",
    )


def _hls(once: bool) -> tuple[str, ...]:
    live = "-hls_list_size", _LIVE_SEGMENTS, "-hls_flags", "delete_segments"
    return (
        *("-f", "hls", "-hls_segment_type", "fmp4", "-hls_time", _SEGMENT_SECONDS),
        *(("-hls_playlist_type", "event") if once else live),
        f"{RESULTS}/index.m3u8",
    )
