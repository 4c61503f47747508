# The Sl-EDGE paper's Fig. 1 as a sweep, with real ffmpeg on one core of this machine: what a job
# loses as its two neighbours are allowed more. laptop.yaml says what it needs.
#   sledge-ctl replay scenarios/neighbours-sweep.yaml --out runs/neighbours \
#     --sweep quota=0.05,0.1,0.2,0.3,0.5 --repeat 3
version: 1
title: A job and two greedy neighbours, by the neighbours' quota
# Any quota above 0.1 overbooks the core, which only this testbed lets admission do.
testbed: overbooked.yaml
warm_up: 2s
duration: 10s

parameters:
  quota: 0.1  # cores for each neighbour

events:
  - at: 0s
    submit:
      # It transcodes as fast as it can, so it needs all of its 0.8 cores however fast the CPU is.
      job: {service: transcode, value: 5, demand: {first: 0.8 cores}, size: 640x360}
      greedy1: {service: transcode, demand: {second: "{{ quota }} cores"}, size: 320x180}
      greedy2: {service: transcode, demand: {third: "{{ quota }} cores"}, size: 320x180}
