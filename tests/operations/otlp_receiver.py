"""Receives OTLP over gRPC, and prints each span and metric as JSON. `telemetry.rs` runs it."""

import json
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
from google.protobuf.json_format import MessageToDict
from opentelemetry.proto.collector.metrics.v1 import (
    metrics_service_pb2,
    metrics_service_pb2_grpc,
)
from opentelemetry.proto.collector.trace.v1 import (
    trace_service_pb2,
    trace_service_pb2_grpc,
)

printing = threading.Lock()


def report(resource, item, **ids):
    attributes = {pair.key: pair.value.string_value for pair in resource.attributes}
    line = {"node": attributes["service.instance.id"], **MessageToDict(item), **ids}
    with printing:
        print(json.dumps(line), flush=True)


class Traces(trace_service_pb2_grpc.TraceServiceServicer):
    def Export(self, request, context):
        for batch in request.resource_spans:
            for span in (span for scope in batch.scope_spans for span in scope.spans):
                report(batch.resource, span, traceId=span.trace_id.hex())
        return trace_service_pb2.ExportTraceServiceResponse()


class Metrics(metrics_service_pb2_grpc.MetricsServiceServicer):
    def Export(self, request, context):
        for batch in request.resource_metrics:
            for metric in (
                metric for scope in batch.scope_metrics for metric in scope.metrics
            ):
                report(batch.resource, metric)
        return metrics_service_pb2.ExportMetricsServiceResponse()


server = grpc.server(ThreadPoolExecutor(2))
trace_service_pb2_grpc.add_TraceServiceServicer_to_server(Traces(), server)
metrics_service_pb2_grpc.add_MetricsServiceServicer_to_server(Metrics(), server)
server.add_insecure_port(sys.argv[1])
server.start()
sys.stdin.read()
