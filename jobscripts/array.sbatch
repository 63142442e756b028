#!/usr/bin/env bash
# One run for each line of a list, such as tool positions or problem files:
#     sbatch --array=1-3 array.sbatch tool-positions.txt results [options of blockquad run]
# A line holds a problem and its options, quoted as in a shell. Blank lines and those that start with # do not count.
# Task N writes results/N.h5. A task that is submitted again goes on from its checkpoint.

#SBATCH --job-name=blockquad
#SBATCH --nodes=1
#SBATCH --ntasks=8
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120

# Site settings: these, and the lines above (add --account and --partition).
# module load python openmpi petsc slepc
BLOCKQUAD=${BLOCKQUAD:-blockquad}
LAUNCHER=${LAUNCHER:-$("$BLOCKQUAD" doctor --launcher srun)} # with the --mpi that suits its MPI
export OMPI_MCA_odls_base_sigkill_timeout=4 # Open MPI 4's cancelled mpiexec kills its ranks after twice this, in seconds.

set -euo pipefail
read -ra launcher <<<"$LAUNCHER"
list=${1:?give a list of runs} folder=${2:?give an output folder} task=${SLURM_ARRAY_TASK_ID:?submit with --array=1-N}

line=$(sed $'1s/^\xef\xbb\xbf//; s/\r$//' "$list" | awk -v task="$task" 'NF && $1 !~ /^#/ && ++count == task')
if [[ -z $line ]]; then
    echo "$list has no run number $task. They count from 1." >&2
    exit 2
fi
words=$(xargs printf '%s\n' <<<"$line") # Undoes the quotes, and runs nothing that the line holds.
mapfile -t arguments <<<"$words"

mkdir -p "$folder"
command=("${launcher[@]}" "$BLOCKQUAD" run "${arguments[@]}" -o "$folder/$task.h5" --resume "${@:3}")

if [[ $("${launcher[0]}" --version 2>&1) != *"(Open MPI) "[5-9]* ]]; then
    # With exec, the launcher gets the signal that SLURM sends to this shell, and passes it on to the ranks.
    exec "${command[@]}"
fi

# Open MPI 5's mpiexec kills its ranks a quarter of a second after it passes on SIGTERM, and has no setting for that.
# So it starts with that signal blocked, and the ranks get theirs directly.
block_term='import os, signal, sys
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
os.execvp(sys.argv[1], sys.argv[1:])'
python3 -c "$block_term" "${command[@]}" &
run=$!
set +e
trap 'kill -USR1 $run' USR1
trap 'pkill -TERM -P $run' TERM
while kill -0 $run 2>/dev/null; do wait $run; done
wait $run
