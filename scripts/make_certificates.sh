#!/usr/bin/env bash
# Makes a private authority, and from it certificates for the master, the workers and one client.
# Usage: make_certificates.sh [DIRECTORY]
set -euo pipefail

directory=${1:-$(dirname "$0")/../deploy/tls}
if [ -e "$directory/ca.pem" ]; then
    echo "$directory already holds an authority; remove it to make a new one" >&2
    exit 1
fi
# Containers run as another user and must read their keys, so it is the directory that keeps others out.
mkdir -p "$directory"
chmod 700 "$directory"
cd "$directory"

quietly() {
    local said
    said=$("$@" 2>&1) || { echo "$said" >&2; return 1; }
}

new_key=(-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -pkeyopt ec_param_enc:named_curve -nodes)
quietly openssl req -x509 "${new_key[@]}" -days 365 -subj /CN=rkrp-ca -keyout ca.key -out ca.pem \
    -addext keyUsage=critical,keyCertSign

issue() {
    quietly openssl req "${new_key[@]}" -subj "/CN=$1" -keyout "$1.key" -out "$1.csr"
    quietly openssl x509 -req -in "$1.csr" -CA ca.pem -CAkey ca.key -set_serial "0x$(openssl rand -hex 16)" \
        -days 365 -extfile <(printf 'subjectAltName=%s\nextendedKeyUsage=%s\n' "$2" "$3") -out "$1.pem"
    rm "$1.csr"
}

# A server is a client too: of the workers, or of itself in its health check.
issue master DNS:master,DNS:localhost,IP:127.0.0.1 serverAuth,clientAuth
issue worker DNS:worker serverAuth,clientAuth
issue client DNS:client clientAuth
chmod 644 ./*.pem master.key worker.key
echo "Wrote certificates, valid for a year, to $PWD"
