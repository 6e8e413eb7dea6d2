# Where the environment lives and what it is made from. Sourced by ./run and by set-up, with $root
# naming the checkout. It runs on every call, so it must stay quick.

venv=$root/.venv
overlay=$venv/overlay  # colcon's install space
stamps=$venv/stamps    # for each finished step, the inputs that it was done with

# The prefix of the sourced ROS, or nothing.
sourced_ros=
if [[ -n ${ROS_DISTRO:-} ]]; then
  IFS=: read -ra prefixes <<<"${AMENT_PREFIX_PATH:-}"
  for prefix in "${prefixes[@]}"; do
    if [[ $prefix != "$venv" && -e $prefix/share/ament_index/resource_index/packages/rclpy ]]; then
      sourced_ros=$prefix
      break
    fi
  done
fi

checksums() (
  cd "$root"
  shopt -s nullglob
  # Unquoted, so that patterns expand here.
  cksum $*
)

real_python() {
  "$1" -c 'import os, sys; print(os.path.realpath(sys._base_executable))' 2>/dev/null
}

# Prints all that a step's result depends on. Remaking the venv also undoes the other steps.
inputs_of() {
  case $1 in
    venv)
      # A venv cannot be moved, and dies with its interpreter.
      echo "$root" "$sourced_ros"
      if [[ -n ${PYTHON:-} ]]; then real_python "$PYTHON"; else readlink -e "$venv/bin/python"; fi
      ;;
    packages) checksums 'environment/pins/*' ;;
    kernels)
      checksums 'environment/pins/*' catslam_ros/appearance/patches.py \
        catslam_ros/storage/model_conversion.py
      ;;
    messages)
      checksums package.xml CMakeLists.txt 'cmake/*' 'msg/*.msg' 'srv/*.srv' \
        'environment/tf2_msgs/*.*' 'environment/tf2_msgs/msg/*' environment/pins/ros.txt
      (cd "$root" && echo config/*.yaml launch/*.py rviz/*.rviz)
      ;;
  esac
}

is_done() {
  [[ -f $stamps/$1 && $(<"$stamps/$1") == "$(inputs_of "$1")" ]]
}

prepend() {
  local name=$1 folder
  shift
  for folder; do
    export "$name=$folder${!name:+:${!name}}"
  done
}

# Puts the venv and its ROS wheels, if any, on the search paths.
enter_venv() {
  export VIRTUAL_ENV=$venv
  prepend PATH "$venv/bin"
  if [[ -z $sourced_ros ]]; then
    prepend AMENT_PREFIX_PATH "$venv"
    prepend CMAKE_PREFIX_PATH "$venv"
    prepend LD_LIBRARY_PATH "$venv"/lib/python3*/site-packages/ros_*.libs "$venv/lib"
  fi
}

# Adds the generated messages, the executables and, ahead of everything, the checkout's sources.
enter_overlay() {
  prepend PATH "$overlay/bin"
  prepend AMENT_PREFIX_PATH "$overlay"
  prepend CMAKE_PREFIX_PATH "$overlay"
  prepend LD_LIBRARY_PATH "$overlay/lib"
  prepend PYTHONPATH "$overlay/python" "$root"
}
