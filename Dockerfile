# One image holds the service (`dilutio`) and the simulated plant (`dilutio-plant`).
ARG PYTHON_IMAGE=python:3.11-slim

FROM ${PYTHON_IMAGE} AS build
COPY . /source
RUN python -m venv /opt/dilutio \
    && /opt/dilutio/bin/pip install --no-cache-dir --compile "/source[postgres]"

FROM ${PYTHON_IMAGE}
# The base image has no bytecode for the standard library, and the service's user could not write any.
RUN python -m compileall -q -x '/(tests?|site-packages)/' "$(python -c 'import os; print(os.path.dirname(os.__file__))')" \
    && useradd --uid 10001 --home-dir /data --no-create-home --shell /usr/sbin/nologin dilutio \
    && install -d -o dilutio -g dilutio /data
COPY --from=build /opt/dilutio /opt/dilutio

ENV PATH=/opt/dilutio/bin:$PATH \
    PYTHONUNBUFFERED=1 \
    DILUTIO_HOST=0.0.0.0 \
    DILUTIO_PORT=8000 \
    DILUTIO_DATABASE=/data/dilutio.db
USER 10001
WORKDIR /data
VOLUME /data
EXPOSE 8000

# /healthz, not /readyz: a PLC that is switched off is no reason to restart the service.
HEALTHCHECK --interval=15s --timeout=10s --start-period=60s \
    CMD ["python", "-c", "import http.client, os; api = http.client.HTTPConnection('127.0.0.1', int(os.environ['DILUTIO_PORT']), timeout=5); api.request('GET', '/healthz'); raise SystemExit(api.getresponse().status != 200)"]
CMD ["dilutio", "run", "/config/reactor.toml"]
