# The Service for clients. Any node can serve any request.
apiVersion: v1
kind: Service
metadata:
  name: asofkv
spec:
  ports:
    - { name: resp, port: 6379, targetPort: resp }
    - { name: grpc, port: 7379, targetPort: grpc }
    - { name: http, port: 8379, targetPort: http }
---
# Gives each pod a DNS name, even before it is ready. The pods must find each other to become ready.
apiVersion: v1
kind: Service
metadata:
  name: asofkv-peers
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  ports:
    - { name: peer, port: 9379, targetPort: peer }
