# A software UE calls an HTTP service in a container, across the real LTE programs. Its slice first
# loses RBs, and then the service loses CPU. The node needs curl, and the service's image:
#   cp /bin/busybox scenarios/edge-service/ && docker build -t edge-service scenarios/edge-service
version: 1
title: A phone calls an edge service
testbed: virtual-cell.yaml
warm_up: 5s
duration: 120s

# The two are admitted together or not at all, and the service runs on the node of the phone's cell.
x-phone: &phone {service: lte, subscribers: [ue6], group: app}
x-web: &web {service: container, image: edge-service, ports: [8000], memory: 100 MB, group: app, beside: phone}

events:
  - at: 0s
    submit:
      phone: {<<: *phone, demand: {d1: 42 RB}}
      web: {<<: *web, demand: {d1: 0.5 cores}}
    run:
      calls:
        target: ue6
        command:
          - sh
          - -c
          - |
            while sleep 0.5; do
              times=$(curl --fail --silent --show-error --noproxy '*' --output /dev/null \
                --write-out 'response_seconds=%{time_total} first_byte_seconds=%{time_starttransfer}' \
                "http://$SLEDGE_ADDRESS_web/cgi-bin/work") && echo "$times"
            done
  - at: 40s
    submit:
      phone: {<<: *phone, demand: {d1: 3 RB}}
  - at: 80s
    submit:
      web: {<<: *web, demand: {d1: 0.04 cores}}
