#!/bin/bash
# One map, which is requeued and resumed at the time limit. The arguments are those of mpmap map:
#   sbatch --nodes 4 --ntasks 256 jobs/map.sh tod --nside 1024 --out maps
#SBATCH --job-name=mpmap-map
#SBATCH --time=2:00:00
#SBATCH --output=mpmap-%j.log
#SBATCH --open-mode=append
#SBATCH --requeue
#SBATCH --signal=B:USR1@600
set -e
# shellcheck source=/dev/null
source "${MPMAP_SITE:-jobs/site.sh}"

exec "$MPMAP_PYTHON" -P -m mpmap.cli.batch map "$@"
