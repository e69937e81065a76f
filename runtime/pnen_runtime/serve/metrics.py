"""What Prometheus is told. No label comes from a request, but for the name of a model that is served."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from .queueing import Queue
from .served import Served

_SECONDS = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 25, 60, 150, 600)


class Metrics(Collector):
    def __init__(self, served: Served, queue: Queue) -> None:
        self._served, self._queue, self.registry = served, queue, CollectorRegistry()
        about = "Requests that brought work, by HTTP status; 499 where the client left"
        self._requests = Counter("pnen_requests", about, ("model", "status"), registry=self.registry)
        about = "The time of those that succeeded, with their wait"
        self._seconds = Histogram("pnen_request_seconds", about, ("model",), registry=self.registry, buckets=_SECONDS)
        ProcessCollector(registry=self.registry)
        self.registry.register(self)

    def count(self, model: str, status: int, seconds: float) -> None:
        """Chains that requests make up are too many to tell apart."""
        label = model if model in self._served.named else "other"
        self._requests.labels(label, status).inc()
        if status == 200:
            self._seconds.labels(label).observe(seconds)

    def collect(self) -> Iterator[GaugeMetricFamily]:
        yield GaugeMetricFamily("pnen_queue_requests", "Requests that are not yet answered", len(self._queue))
        yield GaugeMetricFamily("pnen_queue_bytes", "Their bodies and replies", self._queue.held_bytes)
        running = GaugeMetricFamily("pnen_backend", "What runs each model", labels=("model", "backend", "precision"))
        fallen = GaugeMetricFamily("pnen_fallback", "1 where a back end has failed", labels=("model",))
        for name, models in self._served.loaded.items():
            facts = models.facts
            for backend, precision in {(each.backend, each.precision) for each in facts}:
                running.add_metric((name, backend, precision), 1)
            fallen.add_metric((name,), any(each.fallback for each in facts))
        yield from (running, fallen)
