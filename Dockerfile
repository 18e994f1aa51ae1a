FROM python:3.11.13-slim-bookworm

COPY requirements.txt /src/
RUN pip install --no-cache-dir --requirement /src/requirements.txt
COPY pyproject.toml README.md /src/
COPY migrations /src/migrations
COPY skf /src/skf
COPY workers /src/workers
RUN pip install --no-cache-dir --no-deps /src \
    && useradd --create-home --uid 10001 clinicwatch \
    && install --directory --owner clinicwatch /data /demo \
    && install --directory --owner clinicwatch --mode 700 /spool

USER 10001
# numba cannot keep its compiled code beside a package that is read-only.
ENV NUMBA_CACHE_DIR=/home/clinicwatch/.cache/numba
ENTRYPOINT ["clinicwatch"]
