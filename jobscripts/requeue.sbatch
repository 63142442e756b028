#!/usr/bin/env bash
# A run that is longer than the time limit. It saves a checkpoint and requeues itself until it is done:
#     sbatch requeue.sbatch survey.toml out.h5 [options of blockquad run]
# `scancel --batch --signal=USR1 JOB` makes it do so at once, and `scancel JOB` ends it.

#SBATCH --job-name=blockquad
#SBATCH --ntasks=16
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

# Site settings: these, and the lines above (add --account and --partition).
# module load python openmpi petsc slepc
BLOCKQUAD=${BLOCKQUAD:-blockquad}
LAUNCHER=${LAUNCHER:-$("$BLOCKQUAD" doctor --launcher srun)} # with the --mpi that suits its MPI
MARGIN_SECONDS=${MARGIN_SECONDS:-180} # The run ends this long before the time limit. The signal above is a fallback.
MAX_REQUEUES=${MAX_REQUEUES:-20}
export OMPI_MCA_odls_base_sigkill_timeout=4 # Open MPI 4's cancelled mpiexec kills its ranks after twice this, in seconds.

set -uo pipefail
read -ra launcher <<<"$LAUNCHER"
problem=${1:?give a problem} output=${2:?give an output file}

limit=()
end=$(SLURM_TIME_FORMAT=%s squeue --noheader --jobs="$SLURM_JOB_ID" --format=%e)
if [[ $end =~ ^[0-9]+$ ]]; then
    left=$((end - $(date +%s)))
    limit=(--wall-time $((left > MARGIN_SECONDS ? left - MARGIN_SECONDS : left / 2)))
fi

written() { stat --format=%y "$output" 2>/dev/null; }
before=$(written)

# Open MPI 5's mpiexec kills its ranks a quarter of a second after it passes on SIGTERM, and has no setting for that.
# So it starts with that signal blocked, and the ranks get theirs directly.
block_term='import os, signal, sys
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
os.execvp(sys.argv[1], sys.argv[1:])'
if [[ $("${launcher[0]}" --version 2>&1) == *"(Open MPI) "[5-9]* ]]; then
    launcher=(python3 -c "$block_term" "${launcher[@]}")
fi

# A shell runs its traps only between commands, so the launcher goes in the background.
"${launcher[@]}" "$BLOCKQUAD" run "$problem" -o "$output" --resume "${limit[@]}" "${@:3}" &
run=$!
cancelled=false
trap 'kill -USR1 $run' USR1
# The ranks get SIGTERM too, and need time to write. SLURM requeues a preempted job itself.
trap 'cancelled=true' TERM
while kill -0 $run 2>/dev/null; do wait $run; done
wait $run
status=$?

# Exit code 3 also stands for max_steps and the rounding floor, where more time would not help. With a run that has
# finished, it means that the fields or the sensitivities have not.
has_more_to_do() {
    local stopped='signal|wall_time'
    if ((status == 3)); then
        [[ -e $output.pass ]] && return
        stopped+='|running|converged|exact|steps'
    fi
    [[ $("$BLOCKQUAD" eval "$output" --json) =~ \"stopped\":\ *\"($stopped)\" ]]
}

if ((status == 0)) || $cancelled || [[ $(written) == "$before" ]] || ! has_more_to_do; then
    exit $status
fi
if ((${SLURM_RESTART_COUNT:-0} >= MAX_REQUEUES)); then
    echo "Not done after $MAX_REQUEUES requeues. Submit the job again to go on from $output." >&2
    exit 3
fi
echo "Requeueing job $SLURM_JOB_ID, to go on from $output."
scontrol requeue "$SLURM_JOB_ID"
