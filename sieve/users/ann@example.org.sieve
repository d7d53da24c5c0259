# A user's script, in a file named after the address. An edit counts from the next message.
require "fileinto";

if exists "List-Id" {
    fileinto "Lists";
}
