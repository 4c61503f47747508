# Real ffmpeg containers on this machine. It needs Linux, two cores, Docker and the image:
#   docker build -t sledge-ffmpeg deploy/ffmpeg
#   sledge-ctl apply scenarios/laptop.yaml
version: 1
name: laptop

nodes:
  laptop: {cluster: desk, host: local, cores: 2}

slices:
  news: {tenant: alpha, service: transcode, value: 5, demand: {desk: 0.6 cores}}
  archive: {tenant: beta, service: transcode, value: 2, demand: {desk: 0.3 cores}, size: 640x360}
  # One core is reserved, so this one waits until it is worth more than the others.
  trailer: {tenant: beta, service: transcode, value: 1, demand: {desk: 0.5 cores}}
