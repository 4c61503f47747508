# The Sl-EDGE paper's Fig. 1, with real ffmpeg on one core of this machine: a real-time job, and two
# greedy transcoders that come and go. laptop.yaml says what it needs.
version: 1
title: A real-time job and two greedy neighbours, under quotas
testbed: laptop.yaml
duration: 36s

events:
  - at: 0s
    submit:
      live: {service: transcode, value: 5, demand: {desk: 0.8 cores}, size: 960x540, realtime: true}
  - at: 12s
    submit:
      greedy1: {service: transcode, demand: {desk: 0.08 cores}}
      greedy2: {service: transcode, demand: {desk: 0.08 cores}}
  - at: 28s
    withdraw: [greedy1, greedy2]
