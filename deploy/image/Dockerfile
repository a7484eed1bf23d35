# `make image` prepares root/ and builds this. No base image is pulled.
FROM scratch
COPY root /
COPY --chown=65532:65532 data /data
USER 65532:65532
ENV MALLOC_ARENA_MAX=1 \
    ASOFKV_DATA_DIR=/data \
    ASOFKV_RESP_ADDR=0.0.0.0:6379 \
    ASOFKV_GRPC_ADDR=0.0.0.0:7379 \
    ASOFKV_HTTP_ADDR=0.0.0.0:8379 \
    ASOFKV_PEER_ADDR=0.0.0.0:9379
EXPOSE 6379 7379 8379 9379
ENTRYPOINT ["/usr/bin/asofkv"]
CMD ["serve"]
