# pnen-serve on the CPU, or with --build-arg BACKEND=cuda on NVIDIA GPUs. See docs/serve.md.

FROM python:3.13 AS build
# CUDA's libraries come from PyPI, and its driver from the host, so both kinds have the same base.
ARG BACKEND=cpu
COPY . /source
RUN python -m venv /opt/pnen && /opt/pnen/bin/pip install --no-cache-dir "/source[serve,${BACKEND}]"

FROM python:3.13-slim
COPY --from=build /opt/pnen /opt/pnen
ENV PATH=/opt/pnen/bin:$PATH PNEN_CACHE=/tmp/pnen ORT_DISABLE_TELEMETRY=1 NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 65534:65534
EXPOSE 8000
HEALTHCHECK --start-period=60s CMD ["python", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1', 8000); c.request('GET', '/v2/health/ready'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["pnen-serve", "--host", "0.0.0.0"]
