# An example for page views such as
#   {"ts": 1760000000000, "user": {"id": "u42"}, "ip": "10.0.0.42", "country": "DE",
#    "method": "GET", "url": "/products/17", "status": 200, "bytes": 8211}
# `make demo` runs it on an embedded broker, and `streamer check` says what it costs. docs/config.md lists every key.

kafka:
  brokers: ${KAFKA_BROKERS:-localhost:9092}
  group: streamer               # Offsets are committed here, for lag monitors.
  start: window                 # With no saved state, go back far enough to fill the windows.
http:
  listen: ${STREAMER_LISTEN:-127.0.0.1:9877}
state:
  dir: ${STREAMER_STATE:-state} # Checkpoints: a restart or a crash counts no record twice, and loses none.
  interval: 10s

pipelines:
  web:                          # Its series are named web_<metric>.
    topics: [pageviews]
    format: json
    time:
      field: ts                 # Without it, the Kafka record's timestamp.
      lateness: 1s              # How far out of order records may come.
      idle: 5s                  # A partition that is silent this long holds no window open.
    # Short, so that the demo moves. For alerts, try {size: 5m, slide: 30s}.
    window: {size: 10s, slide: 5s}
    stages:
      - filter: {field: status, lt: 500}
      - derive: {name: path, from: url, replace: {pattern: '/\d+', with: '/:id'}}
    metrics:
      views: {type: count}
      # How many distinct? Within 2% of the truth 95 times in 100.
      unique_users: {type: distinct, field: user.id, by: [country], error: 0.02}
      # Who is hottest? These bounds always hold.
      top_paths: {type: heavy_hitters, field: path, top: 3}
      top_clients: {type: heavy_hitters, field: ip, top: 3}
      # How skewed? F_3 sums the cube of each client's count, so one busy client lifts it by orders of magnitude.
      client_f3: {type: moment, field: ip, k: 3}
      path_entropy: {type: entropy, field: path, where: {field: method, eq: GET}}
