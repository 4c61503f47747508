# One node of the Sl-EDGE paper's Fig. 15, on the real programs. Five transcoders would each take a
# whole core, and compete with two video links for the only one. The demands and values are ours.
version: 1
title: Five transcoders and two links share one core
testbed: virtual-edge.yaml
warm_up: 0s
duration: 160s

x-video: &video {service: wifi, value: 10, demand: {d1: 1}, video: true}
x-job: &job {service: transcode, demand: {d1: 0.16 cores}, size: 360p}

events:
  - at: 0s
    submit:
      vs1: {<<: *video, tenant: alpha}
      vs2: {<<: *video, tenant: beta}
  # The links leave room for two of the five.
  - at: 20s
    submit:
      tc1: {<<: *job, tenant: alpha, value: 5}
      tc2: {<<: *job, tenant: beta, value: 4}
      tc3: {<<: *job, tenant: gamma, value: 3}
      tc4: {<<: *job, tenant: delta, value: 2}
      tc5: {<<: *job, tenant: epsilon, value: 1}
  # Each link that leaves makes room for two more.
  - at: 70s
    withdraw: [vs2]
  - at: 120s
    withdraw: [vs1]
