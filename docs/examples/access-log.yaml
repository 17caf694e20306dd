# Apache's or nginx's combined log, a line in each record. The common log format works too.
kafka:
  brokers: ${KAFKA_BROKERS:-localhost:9092}
state:
  dir: state

pipelines:
  web:
    topics: [access-log]
    format: text
    time:
      field: time
      lateness: 1m              # A line is written when its request ends, so lines come out of order.
    window: {size: 1h}
    stages:
      - extract:
          from: line
          pattern: '^(?P<client>\S+) \S+ \S+ \[(?P<time>[^\]]+)\] "(?:(?P<method>[A-Z]+) (?P<path>[^ ?"]*))?(?:[^"\\]|\\.)*" (?P<status>\d{3}) (?:(?P<bytes>\d+)|-)'
    metrics:
      requests: {type: count, by: [status]}
      clients: {type: distinct, field: client}
      top_paths: {type: heavy_hitters, field: path, top: 5}
      top_clients_by_size: {type: heavy_hitters, field: client, weight: bytes, top: 5, where: {field: bytes, gt: 0}}
