define(`_CF_DIR_', `/usr/share/sendmail/cf/')include(`/usr/share/sendmail/cf/m4/cf.m4')dnl
OSTYPE(`linux')dnl
define(`confDOMAIN_NAME', `mx.example.org')dnl
define(`QUEUE_DIR', `@FOLDER@/queue')define(`confPID_FILE', `@FOLDER@/pid')dnl
define(`STATUS_FILE', `')define(`ALIAS_FILE', `')define(`HELP_FILE', `')define(`confFORWARD_PATH', `')dnl
define(`confSERVICE_SWITCH_FILE', `@FOLDER@/switch')dnl
define(`confDONT_PROBE_INTERFACES', `True')define(`confDONT_BLAME_SENDMAIL', `TrustStickyBit')dnl
define(`confDEF_USER_ID', `mail:mail')define(`confTO_IDENT', `0')dnl
define(`confQUEUE_LA', `999')define(`confREFUSE_LA', `999')dnl
define(`SMART_HOST', `relay:[127.0.0.1]')define(`MAIL_HUB', `relay:[127.0.0.1]')dnl
define(`RELAY_MAILER_ARGS', `TCP $h @SINK@')define(`RELAY_MAILER_FLAGS', `k')dnl
define(`confCACERT_PATH', `@FOLDER@')define(`confCACERT', `@FOLDER@/cert.pem')dnl
define(`confSERVER_CERT', `@FOLDER@/cert.pem')define(`confSERVER_KEY', `@FOLDER@/key.pem')dnl
define(`confAUTH_MECHANISMS', `PLAIN')dnl
FEATURE(`nocanonify')FEATURE(`accept_unresolvable_domains')FEATURE(`no_default_msa')FEATURE(`promiscuous_relay')dnl
DAEMON_OPTIONS(`Name=MTA, Family=inet, Addr=127.0.0.1, Port=@PORT@')dnl
DAEMON_OPTIONS(`Name=MTA6, Family=inet6, Addr=::1, Port=@PORT@')dnl
@SNIPPET@
MAILER(`smtp')dnl
LOCAL_CONFIG
ESASL_CONF_PATH=@FOLDER@/sasl
