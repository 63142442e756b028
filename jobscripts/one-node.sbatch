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
export OMPI_MCA_odls_base_sigkill_timeout=4 # A cancelled mpiexec kills its ranks after twice this many seconds.

set -euo pipefail
read -ra launcher <<<"$LAUNCHER"

# With exec, the launcher gets the signal that SLURM sends to this shell, and passes it on to the ranks.
exec "${launcher[@]}" "$BLOCKQUAD" run "${1:?give a problem}" -o "${2:?give an output file}" --resume "${@:3}"
