# Made-up traffic, from Kafka to a Grafana dashboard: docker compose -f docker/compose.yaml up --build
# Nothing here asks for a password, so ports are published on loopback only.
name: sketch-streamer

x-ours: &ours
  build: {context: .., dockerfile: docker/Dockerfile}
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  kafka:
    image: apache/kafka:4.1.0
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      # The generator's first write makes the topic.
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "true"
      KAFKA_NUM_PARTITIONS: "4"
      # The traffic never ends, so the log must.
      KAFKA_LOG_RETENTION_MINUTES: "30"
      KAFKA_LOG_ROLL_MS: "600000"
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:9092", --list]
      interval: 15s
      timeout: 15s
      start_period: 60s

  traffic:
    <<: *ours
    entrypoint: [python, -m, streamer._demo.traffic, "kafka:9092"]
    init: true
    healthcheck: {disable: true}
    depends_on:
      kafka: {condition: service_healthy}

  streamer:
    <<: *ours
    environment:
      KAFKA_BROKERS: kafka:9092
    ports: ["127.0.0.1:9877:9877"]
    volumes:
      - ../config.yaml:/etc/streamer/config.yaml:ro
      - state:/var/lib/streamer
    stop_grace_period: 15s
    depends_on:
      kafka: {condition: service_healthy}

  # Runs once, so that the dashboard always fits the config. It mounts its volume where the image's user may write.
  dashboard:
    <<: *ours
    entrypoint: [sh, -c, "streamer dashboard > /var/lib/streamer/streamer.json"]
    healthcheck: {disable: true}
    volumes:
      - ../config.yaml:/etc/streamer/config.yaml:ro
      - dashboards:/var/lib/streamer

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus:/etc/prometheus:ro

  grafana:
    image: grafana/grafana:12.2.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_AUTH_BASIC_ENABLED: "false"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/dashboards/streamer.json
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      # Without nocopy, Docker could give the new volume this image's owner instead of ours.
      - {type: volume, source: dashboards, target: /etc/dashboards, read_only: true, volume: {nocopy: true}}
    depends_on:
      dashboard: {condition: service_completed_successfully}
      prometheus: {condition: service_started}

volumes:
  state:
  dashboards:
