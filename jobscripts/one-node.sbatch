#!/usr/bin/env bash
# One run on one node:
#     sbatch one-node.sbatch maxwell3d out.h5 [options of blockquad run]
# Near the time limit it saves a checkpoint and exits with 3. Submit the same line again to go on.

#SBATCH --job-name=blockquad
#SBATCH --nodes=1
#SBATCH --ntasks=16
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120

# Site settings: these, and the lines above (add --account and --partition).
# module load python openmpi petsc slepc
BLOCKQUAD=${BLOCKQUAD:-blockquad}
LAUNCHER=${LAUNCHER:-$("$BLOCKQUAD" doctor --launcher mpiexec) -n $SLURM_NTASKS}
export OMPI_MCA_odls_base_sigkill_timeout=4 # Open MPI 4's cancelled mpiexec kills its ranks after twice this, in seconds.

set -euo pipefail
read -ra launcher <<<"$LAUNCHER"
command=("${launcher[@]}" "$BLOCKQUAD" run "${1:?give a problem}" -o "${2:?give an output file}" --resume "${@:3}")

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
