# shellcheck shell=bash
# What the launchers share. Each sets its own options in `parse_option`, and then calls `parse`.

dry_run=false
program=jaxeeg
arguments=()

fail() {
  echo "Error: $1" >&2
  exit 2
}

# The comment at the top of the launcher is its manual.
usage() {
  sed -n '2,/^[^#]/s/^# \{0,1\}//p' "$0"
}

# Prints words so that any POSIX shell reads them back unchanged.
quoted() {
  local word line="" escaped="'\\''"
  for word in "$@"; do
    if [[ ! $word =~ ^[A-Za-z0-9_./:=@%+,-]+$ ]]; then
      word="'${word//\'/$escaped}'"
    fi
    line+="${line:+ }$word"
  done
  printf '%s\n' "$line"
}

run() {
  if $dry_run; then
    quoted "$@"
  else
    command -v "$1" >/dev/null || fail "There is no $1 here. Run this where it is installed, or try --dry-run."
    "$@"
  fi
}

check_count() {
  [[ $2 =~ ^[1-9][0-9]*$ ]] || fail "$1 is '$2'. Give a whole number from 1."
}

# Sets `memory` to sbatch's option for it: ask_for_memory CHOSEN DEFAULT OTHER_OPTIONS...
# sbatch takes only one way of asking, so the default gives way to any that the user has set.
# shellcheck disable=SC2034
ask_for_memory() {
  local chosen=$1 option
  memory=("--mem=${chosen:-$2}")
  shift 2
  # Inherited from an allocation that submits this job, they would clash with the job's own, and srun would refuse.
  unset SLURM_MEM_PER_NODE SLURM_MEM_PER_CPU SLURM_MEM_PER_GPU
  if [[ ! $chosen && ${SBATCH_MEM_PER_NODE-}${SBATCH_MEM_PER_CPU-}${SBATCH_MEM_PER_GPU-} ]]; then memory=(); fi
  for option in "$@"; do
    case $option in
      --mem | --mem=* | --mem-per-*)
        [[ ! $chosen ]] || fail "--mem $chosen and --sbatch $option both ask for memory. Give one of them."
        memory=() ;;
    esac
  done
}

check_size() {
  [[ $2 =~ ^[0-9]+([KMGTkmgt][Bb]?)?$ ]] || fail "$1 is '$2'. Give a size such as 64G, or 0 for all of a node's memory."
}

# Reads `--option value` and `--option=value` up to `--`. What follows is for jaxeeg, and goes into `arguments`.
# shellcheck disable=SC2034
parse() {
  local name value
  while (($#)); do
    case $1 in
      --) shift; arguments=("$@"); return ;;
      -h | --help) usage; exit ;;
      --dry-run) dry_run=true; shift; continue ;;
      --*=*) name=${1%%=*} value=${1#*=}; shift ;;
      --*)
        if (($# < 2)) || [[ $2 == -- ]]; then fail "$1 needs a value. See --help."; fi
        name=$1 value=$2; shift 2 ;;
      *) fail "'$1' is not an option of this launcher. Put jaxeeg's arguments after --." ;;
    esac
    if [[ $name == --program ]]; then
      program=$value
    else
      parse_option "$name" "$value" || fail "Unknown option $name. See --help."
    fi
  done
}

need_arguments() {
  ((${#arguments[@]})) || fail "There is nothing to run. Put jaxeeg's arguments after --, such as: -- $1"
}
