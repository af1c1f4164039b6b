# Mutual TLS on every hop:
#   scripts/make_certificates.sh
#   docker compose -f docker-compose.yml -f deploy/docker-compose.tls.yml up

x-tls: &tls
  RKRP_TLS_CERT: /run/secrets/cert.pem
  RKRP_TLS_KEY: /run/secrets/key.pem
  RKRP_TLS_CA: /run/secrets/ca.pem
  RKRP_TLS_CLIENT_CA: /run/secrets/ca.pem

services:
  master:
    environment: *tls
    secrets:
      - {source: ca, target: ca.pem}
      - {source: master-cert, target: cert.pem}
      - {source: master-key, target: key.pem}

  worker:
    environment: *tls
    secrets:
      - {source: ca, target: ca.pem}
      - {source: worker-cert, target: cert.pem}
      - {source: worker-key, target: key.pem}

# Compose takes relative paths from the first file's directory, which is the repository's root.
secrets:
  ca:
    file: ${RKRP_TLS_DIR:-./deploy/tls}/ca.pem
  master-cert:
    file: ${RKRP_TLS_DIR:-./deploy/tls}/master.pem
  master-key:
    file: ${RKRP_TLS_DIR:-./deploy/tls}/master.key
  worker-cert:
    file: ${RKRP_TLS_DIR:-./deploy/tls}/worker.pem
  worker-key:
    file: ${RKRP_TLS_DIR:-./deploy/tls}/worker.key
