#!/usr/bin/env bash
# From the checkout:  sbatch [SBATCH OPTIONS] scripts/cluster/job.slurm BRATU3D --size 400
#
# Shortly before the time limit the solve writes a checkpoint, and the job requeues itself and
# goes on from there. The warning must come early enough for one iteration and one checkpoint.
#SBATCH --job-name=ptr
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append
set -u

# Load here the modules that were loaded for scripts/setup.
export OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 MKL_NUM_THREADS=1
python=${PTR_PYTHON:-$PWD/.venv/bin/python}
folder=${PTR_FOLDER:-$PWD/ptr-$SLURM_JOB_ID}
most_requeues=20

mkdir -p "$folder" || exit 2
rm -f "$folder/result.json"
restart=()
[ -e "$folder/checkpoint/ptr-checkpoint.json" ] && restart=(--restart "$folder/checkpoint")

# The shell only handles a signal while it waits, so the solve runs in the background.
${MPIEXEC:-mpiexec} -n "$SLURM_NTASKS" "$python" -m ptr.drive "$@" \
    --checkpoint "$folder/checkpoint" "${restart[@]}" --json "$folder/result.json" &
solve=$! warned=
trap 'warned=yes; kill -USR1 "$solve"' USR1
while kill -0 "$solve" 2>/dev/null; do wait "$solve"; done
wait "$solve"
status=$?

if [ -n "$warned" ] && grep -qs '"status": *"interrupted"' "$folder/result.json" &&
    [ "${SLURM_RESTART_COUNT:-0}" -lt "$most_requeues" ]; then
    echo "Out of time: requeueing job $SLURM_JOB_ID"
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
