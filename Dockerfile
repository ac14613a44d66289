FROM python:3.12-slim

ENV PATH=/opt/chipwatch/bin:$PATH
ENV PYTHONUNBUFFERED=1
ENV NUMBA_CACHE_DIR=/var/cache/chipwatch
ENV CHIPWATCH_DATA_DIR=/var/lib/chipwatch
# Listening beyond loopback, the service insists on CHIPWATCH_TOKEN or CHIPWATCH_NO_AUTH=1.
ENV CHIPWATCH_HOST=0.0.0.0

COPY pyproject.toml constraints.txt README.md /usr/src/chipwatch/
COPY service /usr/src/chipwatch/service
COPY simulator /usr/src/chipwatch/simulator
# The installation belongs to root, so the service cannot change it.
RUN python3 -m venv /opt/chipwatch \
    && /opt/chipwatch/bin/pip install --no-cache-dir --quiet \
        -c /usr/src/chipwatch/constraints.txt "/usr/src/chipwatch[files,mqtt,opcua,nats,mtconnect]" \
    && rm -r /usr/src/chipwatch \
    && install -d -o 10001 -g 10001 /var/cache/chipwatch /var/lib/chipwatch

USER 10001:10001
# The cache stays writable: on another kind of CPU than the builder's, the kernels are compiled again.
RUN python -c "from chipwatch.compiler import compile_kernels; compile_kernels()"

VOLUME /var/lib/chipwatch
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=5s --start-period=300s CMD ["python", "-c", "import http.client, os; c = http.client.HTTPConnection('127.0.0.1', int(os.environ.get('CHIPWATCH_PORT', 8000))); c.request('GET', '/readyz'); raise SystemExit(c.getresponse().status != 200)"]
CMD ["chipwatch", "serve"]
