"""Build the units of a DASH stream: ffmpeg and nginx on the node, and a player on the client."""

from dataclasses import asdict

from sledge.hosts import Command, Health, Process, Sign, Symptom, UnitId
from sledge.hosts.helper import kept_results
from sledge.services.host_programs import program_files, python
from sledge.services.service import usable_cpus
from sledge.services.wifi.links import Link, in_namespace
from sledge.services.wifi.programs.records import Viewing
from sledge.services.wifi.settings import SERVICE, Video, WifiSection
from sledge.testbed import Testbed

SERVER = "video server"
PLAYER = "video player"

_FRAME_RATE = 25
_SIZES = {0: "256x144", 300e3: "384x216", 800e3: "640x360", 2500e3: "1280x720"}
"""The picture size for each range of bitrates, by the range's lowest."""
# Every path is relative, so the workdir's name never has to be quoted for nginx. `user root` is for
# a root login, whose private folder no other user could read. Other logins' nginx ignores it.
_NGINX_CONF = """\
daemon off;
user root;
pid nginx.pid;
error_log stderr notice;
events {{}}
http {{
    access_log off;
    server_tokens off;
    client_body_temp_path temp;
    fastcgi_temp_path temp;
    proxy_temp_path temp;
    scgi_temp_path temp;
    uwsgi_temp_path temp;
    types {{
        application/dash+xml mpd;
        video/iso.segment m4s;
    }}
    server {{
        listen {address}:{port};
        {root}
    }}
}}
"""
# The probe first binds to the link's address. If that fails, the transceiver is down and nginx is
# not to blame, so the probe passes. Binding also keeps the request off the default route.
_ASK_FOR_MANIFEST = """
import socket, sys
client = socket.socket()
client.settimeout(3)
try:
    client.bind((sys.argv[1], 0))
except OSError:
    sys.exit(0)
client.connect((sys.argv[1], int(sys.argv[2])))
client.sendall(b"HEAD %s HTTP/1.0\\r\\n\\r\\n")
sys.exit(b" 200 " not in client.recv(64))
"""
# A transcoder may take long to write its manifest, so the probe asks for /up instead.
_TRANSCODED = """root ../../{folder};
        disable_symlinks on from=$document_root;
        location = /up {{ return 200; }}"""


def video_url(testbed: Testbed, link: Link) -> str:
    port = testbed.settings(WifiSection, link.node).video.port
    return f"http://{link.access_point_address}:{port}/manifest.mpd"


def server(testbed: Testbed, link: Link, source: str | None = None) -> Process:
    """A link's nginx. It serves a video that it encodes first, or the results of `source`."""
    video = testbed.settings(WifiSection, link.node).video
    node, address = testbed.nodes[link.node], link.access_point_address
    root, probe = "root dash;", _ASK_FOR_MANIFEST % "/manifest.mpd"
    if source:
        tenant = testbed.slices.get(source, testbed.slices[link.slice]).tenant
        folder = f"{kept_results.FOLDER}/{kept_results.folder_name(source, tenant)}"
        root, probe = _TRANSCODED.format(folder=folder), _ASK_FOR_MANIFEST % "/up"
    conf = _NGINX_CONF.format(address=address, port=video.port, root=root)
    taken = Symptom(
        "Address already in use",
        f"Another program on this host has port {video.port}. Change wifi.video.port.",
    )
    return Process(
        node=link.node,
        name=link.unit_name("dash"),
        service=SERVICE,
        stage=1,
        group=link.unit_name("wifi"),
        note=asdict(link),
        program=SERVER,
        command=Command(("nginx", "-p", "./", "-c", "nginx.conf")),
        files={"nginx.conf": conf, "dash/": ""},
        setup=() if source else (_encoding(video),),
        cpus=usable_cpus(node),
        health=Health(
            signs=(Sign("start worker process"),),
            symptoms=(taken,),
            probe=Command(python(node.python, "-S", "-c", probe, address, str(video.port))),
            probe_failure="nginx does not serve the video's manifest.",
        ),
    )


def player(testbed: Testbed, link: Link, source: str | None = None) -> Process:
    client = testbed.settings(WifiSection).clients[link.client]
    argv = python(client.python, "-m", "programs.player", video_url(testbed, link))
    return Process(
        node=link.client,
        name=link.unit_name("player"),
        service=SERVICE,
        stage=2,
        group=link.unit_name("wifi"),
        note=asdict(link),
        program=PLAYER,
        command=in_namespace(link.client_namespace, *argv),
        files=program_files(__package__, "login", "manifest", "playback", "player", "records"),
        cpus=usable_cpus(client),
        # A new transceiver makes a new namespace, and a new server may have a new ladder.
        restarts_with=(
            UnitId(link.client, link.unit_name("wifi")),
            UnitId(link.node, link.unit_name("dash")),
        ),
        health=Health(signs=() if source else (Sign("playing at"),)),  # a transcoder may be slow
        watch=(Viewing.FILE,),
    )


def _encoding(video: Video) -> Command:
    sizes = [_SIZES[max(least for least in _SIZES if least <= rate)] for rate in video.bitrates]
    if video.source:
        argv = ["-stream_loop", "-1", "-i", video.source]
    else:
        argv = ["-f", "lavfi", "-i", f"testsrc2=size={sizes[-1]}:rate={_FRAME_RATE}"]
    for index, (rate, size) in enumerate(zip(video.bitrates, sizes, strict=True)):
        argv += ["-map", "0:v:0", f"-s:v:{index}", size]
        for option in ("b", "maxrate", "bufsize"):
            argv += [f"-{option}:v:{index}", f"{rate:.0f}"]
    # Segments are cut only at key frames, and the player counts each as a whole one.
    frames = round(video.segment * _FRAME_RATE)
    segments = max(1, round(video.length / video.segment))
    return Command(
        (
            *("ffmpeg", "-nostdin", "-y", "-loglevel", "error", *argv),
            *("-c:v", "libx264", "-preset", "ultrafast", "-pix_fmt", "yuv420p", "-aspect", "16:9"),
            *("-r", str(_FRAME_RATE), "-frames:v", str(segments * frames)),
            *("-g", str(frames), "-keyint_min", str(frames), "-sc_threshold", "0"),
            *("-seg_duration", f"{frames / _FRAME_RATE:g}", "-use_timeline", "0"),
            *("-adaptation_sets", "id=0,streams=v", "-f", "dash", "dash/manifest.mpd"),
        ),
        timeout=60 + 5 * video.length,
    )
