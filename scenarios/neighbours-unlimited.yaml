# neighbours.yaml without quotas: each job may take the whole of the one core that they share.
version: 1
title: A real-time job and two greedy neighbours, without quotas
testbed: overbooked.yaml
duration: 36s

events:
  - at: 0s
    submit:
      live: {service: transcode, value: 5, demand: {first: 1 core}, size: 960x540, realtime: true}
  - at: 12s
    submit:
      greedy1: {service: transcode, demand: {second: 1 core}}
      greedy2: {service: transcode, demand: {third: 1 core}}
  - at: 28s
    withdraw: [greedy1, greedy2]
