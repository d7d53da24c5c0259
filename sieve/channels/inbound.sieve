# Runs on mail from strangers (the channel tcp_local), after the MTA-wide script.
require "editheader";

# Users' scripts can rely on a field of the site's own only if strangers cannot bring it along.
if exists "X-Sievegate-Note" {
    deleteheader "X-Sievegate-Note";
}
