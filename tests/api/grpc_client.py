"""Uses a cluster through a client generated from proto/. `grpc.rs` runs it."""

import os
import subprocess
import sys
import tempfile

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

proto_dir, address = sys.argv[1:]
with tempfile.TemporaryDirectory() as generated:
    outputs = [f"--python_out={generated}", f"--grpc_python_out={generated}"]
    protoc = [sys.executable, "-m", "grpc_tools.protoc", f"-I{proto_dir}", *outputs]
    subprocess.run([*protoc, "asofkv/v1/asofkv.proto"], check=True)
    sys.path.insert(0, generated)
    from asofkv.v1 import asofkv_pb2 as pb
    from asofkv.v1 import asofkv_pb2_grpc

channel = grpc.insecure_channel(address)
kv = asofkv_pb2_grpc.AsofKvStub(channel)

watch = kv.Watch(pb.WatchRequest(key=b"price"), timeout=60)
assert not next(watch).events
writer = [("x-writer", "python")]
first = kv.Put(pb.PutRequest(key=b"price", value=b"10"), metadata=writer).version
assert kv.Increment(pb.IncrementRequest(key=b"price", by=5)).value == 15
then = pb.Time(unix_nanos=first.timestamp)
assert kv.Get(pb.GetRequest(key=b"price", at=then)).version.value == b"10"
history = kv.History(pb.HistoryRequest(key=b"price")).versions
assert [(v.version, v.value) for v in history] == [(2, b"15"), (1, b"10")]
assert history[1].writer == b"python"
events = (event for response in watch for event in response.events)
assert [next(events).version.value for _ in range(2)] == [b"10", b"15"]

try:
    kv.CompareAndSwap(pb.CompareAndSwapRequest(key=b"price", value=b"0", version=1))
    raise AssertionError("the swap went through")
except grpc.RpcError as error:
    assert error.code() == grpc.StatusCode.ABORTED
    assert dict(error.trailing_metadata())["x-outcome"] == "not-applied"

reflection = ProtoReflectionDescriptorDatabase(channel)
assert "asofkv.v1.AsofKv" in reflection.get_services()
assert reflection.FindFileContainingSymbol("asofkv.v1.AsofKv").package == "asofkv.v1"
asked = health_pb2.HealthCheckRequest(service="asofkv.v1.AsofKv")
states = health_pb2_grpc.HealthStub(channel).Watch(asked, timeout=60)
assert any(state.status == state.SERVING for state in states)

# The health service needs no login, so it must refuse large messages.
try:
    health_pb2_grpc.HealthStub(channel).Check(
        health_pb2.HealthCheckRequest(service="x" * 20_000)
    )
    raise AssertionError("a large request was answered")
except grpc.RpcError as error:
    assert error.code() == grpc.StatusCode.OUT_OF_RANGE, error

# grpcio can deadlock while the interpreter shuts down, so this skips the shutdown.
sys.stdout.flush()
os._exit(0)
