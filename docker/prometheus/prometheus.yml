global:
  scrape_interval: 5s  # No longer than the shortest slide, or some windows are never seen.
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: streamer
    static_configs:
      - targets: ["streamer:9877"]
