# One image for the master, the workers and the command line.
ARG RKRP_BASE_IMAGE=python:3.13-slim

FROM ${RKRP_BASE_IMAGE} AS base
ENV PIP_DISABLE_PIP_VERSION_CHECK=1

FROM base AS dependencies
COPY requirements/base.txt /requirements.txt
# The installer stays out of the environment that is shipped.
RUN python -m venv /opt/installer \
    && python -m venv --without-pip /opt/rkrp \
    && /opt/installer/bin/pip --python /opt/rkrp/bin/python install \
        --no-cache-dir --no-deps --only-binary :all: --requirement /requirements.txt

FROM dependencies AS project
COPY . /source
RUN /opt/installer/bin/pip --python /opt/rkrp/bin/python install \
        --no-cache-dir --no-deps --no-warn-script-location --root /staged /source

FROM base
# Official images ship no bytecode for the standard library, and a read-only container cannot keep any.
RUN python -c "import compileall, sysconfig; compileall.compile_dir(sysconfig.get_path('stdlib'), quiet=2)" \
    && install -d -o 10001 -g 10001 /spool /data /sockets
COPY --from=dependencies /opt/rkrp /opt/rkrp
COPY --from=project /staged/opt/rkrp /opt/rkrp
ENV PATH=/opt/rkrp/bin:$PATH \
    RKRP_LISTEN_HOST=0.0.0.0 \
    RKRP_SPOOL=/spool
USER 10001:10001
HEALTHCHECK --interval=10s --timeout=15s --start-period=60s CMD ["python", "-m", "rkrp_proto.probe"]
ENTRYPOINT ["rkrp"]
CMD ["worker"]
