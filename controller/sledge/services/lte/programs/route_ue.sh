# Run srsue, and keep its device the default route of its namespace.
# Usage: route_ue.sh NAMESPACE COMMAND...
namespace=$1
shift

# srsue makes the device only once it has attached, and each new address clears the routes.
ip -n "$namespace" -oneline monitor address | while read -r _; do
    ip -n "$namespace" route replace default dev lte 2>/dev/null
done &

exec "$@"
