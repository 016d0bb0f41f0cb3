kind: existing
address: null          # tcp://host:8786; or else
scheduler_file: null
tls_ca_file: null      # for a tls:// address; null falls back on Dask's own configuration
tls_cert: null
tls_key: null
