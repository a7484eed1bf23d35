"""Calls each method that a node lists, and prints its status. `rights.rs` runs it."""

import os
import sys

import grpc
from google.protobuf import descriptor_pool, json_format, message_factory
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

address, authorization = sys.argv[1:]

# These fields make each request valid, so that it can fail only for lack of rights.
PUT = {"put": {"key": "aw=="}}
REQUESTS = {
    "Expire": {"ttl_ms": 1000},
    "CompareAndSwap": {"version": 1},
    "Command": {"words": ["U0FERA==", "cw==", "bQ=="]},
    "Revert": {"at": {"text": "-1h"}},
    "RevertPrefix": {"at": {"text": "-1h"}},
    "Undo": {"writer": "dw==", "after": {"text": "-1h"}},
    "Erase": {"keys": ["aw=="], "apply": True},
    "Activity": {"after": {"text": "-1h"}, "step_nanos": 10**12},
    "Txn": {"then": [PUT]},
    "Changes": {"after": {"text": "-1h"}},
    "SetSettings": {"settings": [{"name": "Y2xvY2subWF4X29mZnNldA==", "value": "1s"}]},
    "PlaceHold": {"name": "aA==", "at": {"text": "now"}},
    "Session": {"session": 1, "calls": [{"sequence": 1, "operation": PUT}]},
}


def status_of(channel, method):
    request = message_factory.GetMessageClass(method.input_type)()
    json_format.ParseDict(REQUESTS.get(method.name, {}), request)
    response = message_factory.GetMessageClass(method.output_type)
    # On the wire, every kind of call is a bidirectional stream.
    call = channel.stream_stream(
        f"/{method.containing_service.full_name}/{method.name}",
        type(request).SerializeToString,
        response.FromString,
    )
    try:
        responses = list(
            call(
                iter([request]), timeout=30, metadata=[("authorization", authorization)]
            )
        )
    except grpc.RpcError as error:
        return error.code().name
    errors = [
        reply.error.code
        for batch in responses
        for reply in getattr(batch, "replies", [])
    ]
    return next(
        code.name for code in grpc.StatusCode if code.value[0] == max(errors, default=0)
    )


with grpc.insecure_channel(address) as channel:
    pool = descriptor_pool.DescriptorPool(ProtoReflectionDescriptorDatabase(channel))
    for service in ["asofkv.v1.AsofKv", "asofkv.v1.Cluster"]:
        for method in pool.FindServiceByName(service).methods:
            print(method.name, status_of(channel, method))

# grpcio can deadlock while the interpreter shuts down, so this skips the shutdown.
sys.stdout.flush()
os._exit(0)
