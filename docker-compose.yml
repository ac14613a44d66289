# `docker compose up` runs the service, and a simulated tool from new to worn.
# `docker compose up service` runs the service alone.
# `docker compose --profile plant up plant-simulator` runs two nodes on NATS instead: see docs/plant.md.
# `docker compose --profile machine up acquire` follows a simulated machine: see docs/acquisition.md.
services:
  service: &service
    build: .
    command: ["chipwatch", "serve"]
    environment:
      # Without a token this is safe only because the port is published on loopback.
      # Set CHIPWATCH_TOKEN before you publish it anywhere else.
      CHIPWATCH_NO_AUTH: "1"
      CHIPWATCH_TOKEN: "${CHIPWATCH_TOKEN:-}"
      CHIPWATCH_ALLOWED_HOSTS: service
    ports:
      - "127.0.0.1:${CHIPWATCH_PORT:-8000}:8000"
    volumes:
      - data:/var/lib/chipwatch
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - >-
          import http.client; c = http.client.HTTPConnection('127.0.0.1:8000');
          c.request('GET', '/readyz'); raise SystemExit(c.getresponse().status != 200)
      interval: 5s
      timeout: 5s
      start_period: 300s
    restart: unless-stopped
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]

  simulator: &simulator
    build: .
    command:
      - sh
      - -c
      - >-
        echo "The live page is at http://127.0.0.1:${CHIPWATCH_PORT:-8000}/" &&
        exec chipwatch-sim stream --url http://service:8000 --preset contour
        --session demo --replace --name "Demo: new to worn"
    environment:
      CHIPWATCH_TOKEN: "${CHIPWATCH_TOKEN:-}"
    depends_on:
      service:
        condition: service_healthy
    healthcheck:
      disable: true
    init: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]

  machine:
    <<: *simulator
    profiles: [machine]
    command: ["chipwatch-sim", "machine", "--preset", "part", "--host", "0.0.0.0"]

  acquire:
    <<: *simulator
    profiles: [machine]
    command:
      - sh
      - -c
      - >-
        echo "The live page is at http://127.0.0.1:${CHIPWATCH_PORT:-8000}/" &&
        chipwatch-sim machine --preset part --describe > /tmp/part.toml &&
        exec chipwatch acquire labamp://machine:8100 --control http://machine:5000
        --config /tmp/part.toml --session part --url http://service:8000
    depends_on:
      service:
        condition: service_healthy
      machine:
        condition: service_started

  nats:
    profiles: [plant]
    image: nats:2-alpine
    command: ["nats-server", "--config", "/etc/chipwatch-nats.conf"]
    configs:
      - source: nats
        target: /etc/chipwatch-nats.conf
    volumes:
      - nats:/data
    restart: unless-stopped
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]

  node-a: &node
    <<: *service
    profiles: [plant]
    environment:
      CHIPWATCH_NO_AUTH: "1"
      CHIPWATCH_TOKEN: "${CHIPWATCH_TOKEN:-}"
      CHIPWATCH_ALLOWED_HOSTS: node-a,node-b
      CHIPWATCH_NATS: nats://nats:4222
    ports:
      - "127.0.0.1:8001:8000"
    volumes: []
    depends_on: [nats]

  node-b:
    <<: *node
    ports:
      - "127.0.0.1:8002:8000"

  plant-simulator:
    <<: *simulator
    profiles: [plant]
    command:
      - sh
      - -c
      - >-
        echo "The live page is at http://127.0.0.1:8001/ and http://127.0.0.1:8002/" &&
        exec chipwatch-sim stream --url http://node-a:8000,http://node-b:8000 --preset contour
        --session demo --replace --name "Demo: new to worn"
    depends_on:
      node-a:
        condition: service_healthy
      node-b:
        condition: service_healthy

configs:
  nats:
    file: ./docker/nats.conf

volumes:
  data:
  nats:
