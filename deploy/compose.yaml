# Three nodes on one machine, on ports 6379 to 6381 of loopback. After `make image`:
#
#   mkdir -m 700 deploy/secrets
#   openssl rand -hex 32 >deploy/secrets/password
#   openssl rand -hex 32 >deploy/secrets/peer-secret
#   docker compose -f deploy/compose.yaml up -d
#
# The files must be readable by the containers' user; the directory keeps other users out.

x-environment: &environment
  ASOFKV_PEERS: node1:9379,node2:9379,node3:9379
  ASOFKV_MEMORY_BUDGET: 60%
  ASOFKV_PASSWORD_FILE: /run/secrets/password
  ASOFKV_PEER_SECRET_FILE: /run/secrets/peer-secret

x-node: &node
  image: asofkv:latest
  restart: unless-stopped
  stop_grace_period: 30s
  mem_limit: 1g
  read_only: true
  cap_drop: [ALL]
  secrets: [password, peer-secret]
  healthcheck:
    test: [CMD, asofkv, status]
    interval: 5s

services:
  node1:
    <<: *node
    environment: { <<: *environment, ASOFKV_NAME: node1 }
    ports: ["127.0.0.1:6379:6379", "127.0.0.1:7379:7379", "127.0.0.1:8379:8379"]
    volumes: ["node1:/data"]
  node2:
    <<: *node
    environment: { <<: *environment, ASOFKV_NAME: node2 }
    ports: ["127.0.0.1:6380:6379", "127.0.0.1:7380:7379", "127.0.0.1:8380:8379"]
    volumes: ["node2:/data"]
  node3:
    <<: *node
    environment: { <<: *environment, ASOFKV_NAME: node3 }
    ports: ["127.0.0.1:6381:6379", "127.0.0.1:7381:7379", "127.0.0.1:8381:8379"]
    volumes: ["node3:/data"]

secrets:
  password:
    file: secrets/password
  peer-secret:
    file: secrets/peer-secret

volumes:
  node1:
  node2:
  node3:
