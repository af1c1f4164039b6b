# One master and eight workers. docs/deployment.md lists the variables.

x-server: &server
  build:
    context: .
    args:
      RKRP_BASE_IMAGE: ${RKRP_BASE_IMAGE:-python:3.13-slim}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped
  stop_grace_period: 2s
  # Only the stack's own names resolve. With no worker running, Docker would ask the outside for "worker":
  # that blocks for ten seconds, and whoever it named would be sent the token.
  dns: [127.0.0.1]
  logging:
    driver: json-file
    options: {max-size: 10m, max-file: "3"}

x-environment: &environment
  RKRP_TOKEN: ${RKRP_TOKEN:-}
  RKRP_LOG_LEVEL: ${RKRP_LOG_LEVEL:-info}
  RKRP_LOG_JSON: ${RKRP_LOG_JSON:-false}
  # The master finds the workers' sockets in this volume, and passes them blocks through shared memory.
  RKRP_SOCKET_DIR: /sockets
  RKRP_SHARED_MEMORY: ${RKRP_SHARED_MEMORY:-true}
  # Leaves a second of the grace period for the exit.
  RKRP_DRAIN_SECONDS: "1"

services:
  master:
    <<: *server
    command: [master]
    environment:
      <<: *environment
      RKRP_LISTEN: 0.0.0.0:50051
      RKRP_WORKERS: worker:50052
      RKRP_DATA: /data
      RKRP_DASHBOARD: 0.0.0.0:8787
    depends_on: [worker]
    ports:
      - "127.0.0.1:${RKRP_PORT:-50051}:50051"
      # Any free port unless one is set, so that a second stack needs only its own RKRP_PORT.
      - "127.0.0.1:${RKRP_DASHBOARD_PORT:-}:8787"
    networks: [default, workers]
    volumes: ["spool:/spool", "data:/data", "sockets:/sockets:ro"]
    mem_limit: ${RKRP_MASTER_MEMORY:-0}
    healthcheck:
      # This service is SERVING only while a worker is live.
      test: [CMD, python, -m, rkrp_proto.probe, rkrp.v1.MasterService]
      interval: 5s
      timeout: 15s
      start_period: 60s

  worker:
    <<: *server
    command: [worker]
    environment: *environment
    networks: [workers]
    volumes: ["sockets:/sockets"]
    # A worker sizes its threads and its memory budget from these limits, and from its share of the host.
    cpus: ${RKRP_WORKER_CPUS:-1}
    mem_limit: ${RKRP_WORKER_MEMORY:-2g}
    deploy:
      replicas: 8

networks:
  workers:
    internal: true

volumes:
  spool:
  data:
  sockets:
