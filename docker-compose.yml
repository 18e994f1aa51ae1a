# Kafka, Postgres, two workers, a gateway, the console and simulated patients, for one trusted machine.
#   docker compose up --build
#   docker compose up --detach --scale worker=4
#   docker compose --profile notify up --detach

x-clinicwatch: &clinicwatch
  build: .
  environment: &environment
    CLINICWATCH_BROKER: kafka:29092
    CLINICWATCH_DATABASE: postgresql://clinicwatch@postgres/clinicwatch
    PGPASSWORD: ${POSTGRES_PASSWORD:-clinicwatch} # Outside the URL, it needs no escaping.
    CLINICWATCH_MODEL: /demo/model
  volumes:
    - demo:/demo

services:
  kafka:
    image: apache/kafka:4.1.0
    restart: unless-stopped
    ports:
      - 127.0.0.1:9092:9092
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:29093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_LISTENERS: HOST://:9092,INSIDE://:29092,CONTROLLER://localhost:29093
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,INSIDE://kafka:29092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,INSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    volumes:
      - kafka:/var/lib/kafka/data
    healthcheck:
      test: /opt/kafka/bin/kafka-broker-api-versions.sh --bootstrap-server localhost:29092
      interval: 10s
      timeout: 20s
      retries: 12

  postgres:
    image: postgres:17.6
    restart: unless-stopped
    ports:
      - 127.0.0.1:${POSTGRES_PORT:-15432}:5432
    environment:
      POSTGRES_USER: clinicwatch
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-clinicwatch}
    volumes:
      - postgres:/var/lib/postgresql/data
    healthcheck:
      test: pg_isready --host 127.0.0.1 --username clinicwatch
      interval: 2s
      retries: 30

  init:
    <<: *clinicwatch
    command: init
    depends_on:
      kafka: { condition: service_healthy }
      postgres: { condition: service_healthy }

  train:
    <<: *clinicwatch
    entrypoint: ["sh", "-ec"]
    command:
      - |
        test -d /demo/model && exit
        clinicwatch simulate --patients 1000 --days 90 --seed 2 --out /demo/live
        clinicwatch simulate --patients 3000 --days 120 --seed 1 --out /demo/past
        clinicwatch train /demo/past/visits.csv --profile dialysis --out /demo/model \
          --positives /demo/past/positives.csv --hazard /demo/past/hazard.csv

  worker:
    <<: *clinicwatch
    command: worker --data-dir /data --metrics-port 9100 --metrics-host 0.0.0.0
    restart: unless-stopped
    stop_grace_period: 30s
    deploy:
      replicas: 2
    volumes:
      - demo:/demo:ro
      - /data # anonymous, so that each replica has its own
    depends_on:
      init: { condition: service_completed_successfully }
      train: { condition: service_completed_successfully }
    healthcheck:
      test: python -c "import urllib.request as r; r.urlopen('http://127.0.0.1:9100/readyz')"
      interval: 5s
      start_period: 60s

  # Within a container it cannot listen on loopback, so it needs TLS. Senders trust and present the
  # same self-signed file: docker compose cp gateway:/demo/gateway.pem .
  gateway:
    <<: *clinicwatch
    entrypoint: ["sh", "-ec"]
    command:
      - |
        test -f /demo/gateway.pem || openssl req -x509 -newkey rsa:2048 -nodes -days 365 \
          -subj /CN=gateway -addext subjectAltName=IP:127.0.0.1,DNS:gateway \
          -keyout /demo/gateway.pem -out /demo/gateway.pem
        exec clinicwatch listen --host 0.0.0.0 --spool /spool \
          --metrics-port 9100 --metrics-host 0.0.0.0 \
          --tls-cert /demo/gateway.pem --client-ca /demo/gateway.pem
    restart: unless-stopped
    ports:
      - 127.0.0.1:2575:2575
      - 127.0.0.1:8081:8081
      - 127.0.0.1:${GATEWAY_METRICS_PORT:-19100}:9100
    volumes:
      - demo:/demo
      - spool:/spool
    depends_on: # With its spool, it need not wait for Kafka.
      train: { condition: service_completed_successfully }
    healthcheck:
      test: python -c "import urllib.request as r; r.urlopen('http://127.0.0.1:9100/readyz')"
      interval: 5s
      start_period: 30s

  # At http://localhost:8080, with any name and the token as the password.
  console:
    <<: *clinicwatch
    command: console --host 0.0.0.0
    environment:
      <<: *environment
      CLINICWATCH_TOKEN: ${CLINICWATCH_TOKEN:-clinicwatch}
    restart: unless-stopped
    ports:
      - 127.0.0.1:8080:8080
    depends_on:
      init: { condition: service_completed_successfully }

  # It needs a routes.toml that the user 10001 can read: see docs/how-to/notify.md.
  notify:
    <<: *clinicwatch
    profiles: [notify]
    command: notify --routes /routes.toml --metrics-port 9100 --metrics-host 0.0.0.0
    restart: unless-stopped
    env_file:
      - { path: notify.env, required: false } # the variables that `secret_env` names
    volumes:
      - type: bind
        source: ./routes.toml
        target: /routes.toml
        read_only: true
        bind: { create_host_path: false }
    depends_on:
      init: { condition: service_completed_successfully }
    healthcheck:
      test: python -c "import urllib.request as r; r.urlopen('http://127.0.0.1:9100/readyz')"
      interval: 5s
      start_period: 30s

  feed:
    <<: *clinicwatch
    entrypoint: ["sh", "-ec"]
    command:
      - |
        clinicwatch hazard /demo/live/hazard.csv
        clinicwatch publish /demo/live/visits.csv
        clinicwatch positives /demo/live/positives.csv --model /demo/model
    depends_on:
      worker: { condition: service_healthy }

volumes:
  demo:
  kafka:
  postgres:
  spool:
