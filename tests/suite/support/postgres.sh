# Runs PostgreSQL in this folder, on $PORT, with TLS if there is a certificate here.
bin=$(echo /usr/lib/postgresql/*/bin)
as='setpriv --reuid postgres --regid postgres --clear-groups'
chown -R postgres .
[ -e data ] || $as "$bin/initdb" -A trust -E UTF8 --no-locale --no-sync data
rm -f data/postmaster.pid
[ ! -e cert.pem ] || tls='-c ssl=on -c ssl_cert_file=../cert.pem -c ssl_key_file=../key.pem'
exec $as "$bin/postgres" -D data -h 127.0.0.1 -p "$PORT" -k '' $tls
