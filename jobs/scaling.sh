#!/bin/bash
# Strong and weak scaling on 1, 2, 4, ... ranks and on all of the job's, from a checkout's root.
# After the folder for the results come further arguments of benchmarks.scaling run:
#   sbatch --nodes 2 --ntasks 128 --exclusive jobs/scaling.sh results --times 8
# A timing cannot be resumed, so a job that runs again only skips those that are finished.
#SBATCH --job-name=mpmap-scaling
#SBATCH --time=2:00:00
#SBATCH --output=mpmap-%j.log
#SBATCH --open-mode=append
#SBATCH --requeue
set -e
# shellcheck source=/dev/null
source "${MPMAP_SITE:-jobs/site.sh}"

out=${1:?the first argument must be the folder for the results}
most=${SLURM_NTASKS:?give sbatch --ntasks}
counts=()
for ((ranks = 1; ranks < most; ranks *= 2)); do
    counts+=("$ranks")
done
export OMP_NUM_THREADS=1
for ranks in "${counts[@]}" "$most"; do
    nodes=$(((ranks * SLURM_JOB_NUM_NODES + most - 1) / most))
    for mode in strong weak; do
        [[ -s $out/$mode-$ranks.json ]] ||
            srun --nodes "$nodes" --ntasks "$ranks" --kill-on-bad-exit \
                "$MPMAP_PYTHON" -m benchmarks.scaling run --mode "$mode" --out "$out" "${@:2}"
    done
done
"$MPMAP_PYTHON" -m benchmarks.scaling plot --out "$out"
