# The example that opens the Sl-EDGE paper: one video needs a radio to send it, CPU to transcode it
# and storage to cache it, all at once. The demands and values are ours.
version: 1
title: A cache, a transcoder and a radio for one video
testbed: ../testbed.yaml
duration: 120s

x-video: &video {tenant: alpha, group: video, value: 2}
x-rival: &rival {tenant: beta, service: wifi, demand: {d2: 1}}

events:
  # The group is worth 6. Only ap2 has a WiFi radio in d2, so all three go there.
  - at: 0s
    submit:
      store: {<<: *video, service: cache, demand: {d2: 20 GB}, origin: https://media.example/films, beside: film}
      film:
        <<: *video
        service: transcode
        demand: {d2: 2 cores}
        input: http://server6.example:26537/trailer.mp4  # the address of `store` on ap2
        size: 360p
        bitrate: 400 kbit/s
        realtime: true
        output: dash
      air: {<<: *video, service: wifi, demand: {d2: 1}, source: film, client: viewer1}
  # A rival for the radio is worth more than `air`, but less than the group, so it waits.
  - at: 30s
    submit:
      rival: {<<: *rival, value: 5}
  # It outbids the group. With no radio, the cache and the transcoder stop too.
  - at: 60s
    submit:
      rival: {<<: *rival, value: 7}
  # All three return together.
  - at: 90s
    withdraw: [rival]
