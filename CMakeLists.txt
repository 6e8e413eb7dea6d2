cmake_minimum_required(VERSION 3.16)
project(catslam_ros)

# Each becomes an executable that calls catslam_ros.nodes.<name>:main.
set(nodes bumblebee_driver ladybug_driver mirror_unwrapper static_tf odometry
  stereo_odometry word_quantiser loop_detector loop_verifier pose_graph mapper landmark_slam)

find_package(ament_cmake REQUIRED)
find_package(ament_cmake_python REQUIRED)
find_package(rosidl_default_generators REQUIRED)

set(interface_dependencies builtin_interfaces geometry_msgs std_msgs)
foreach(dependency ${interface_dependencies})
  find_package(${dependency} REQUIRED)
endforeach()
file(GLOB interfaces RELATIVE "${PROJECT_SOURCE_DIR}" CONFIGURE_DEPENDS msg/*.msg srv/*.srv)
rosidl_generate_interfaces(${PROJECT_NAME} ${interfaces} DEPENDENCIES ${interface_dependencies})

# CMake refuses to export an include folder inside the sources, as NumPy's is in ./run's .venv.
set(bindings ${PROJECT_NAME}__rosidl_generator_py)
if(TARGET ${bindings})
  get_property(includes TARGET ${bindings} PROPERTY INTERFACE_INCLUDE_DIRECTORIES)
  list(FILTER includes EXCLUDE REGEX "/numpy/_?core/include$")
  set_property(TARGET ${bindings} PROPERTY INTERFACE_INCLUDE_DIRECTORIES ${includes})
endif()

# ament_python_install_package would collide with rosidl's Python package of the same name.
install(DIRECTORY ${PROJECT_NAME}/ DESTINATION "${PYTHON_INSTALL_DIR}/${PROJECT_NAME}"
  PATTERN __pycache__ EXCLUDE PATTERN "*/__pycache__/*" EXCLUDE)
# What `catslam setup` installs. See catslam_ros/workspace.py.
install(FILES environment/pins/workspace.txt DESTINATION "${PYTHON_INSTALL_DIR}/${PROJECT_NAME}")
# rosidl byte-compiles what it installs.
foreach(folder . msg srv)
  install(CODE "file(REMOVE_RECURSE \"\$ENV{DESTDIR}\${CMAKE_INSTALL_PREFIX}/\
${PYTHON_INSTALL_DIR}/${PROJECT_NAME}/${folder}/__pycache__\")")
endforeach()

foreach(folder config launch rviz)
  if(IS_DIRECTORY "${PROJECT_SOURCE_DIR}/${folder}")
    install(DIRECTORY ${folder} DESTINATION share/${PROJECT_NAME} PATTERN __pycache__ EXCLUDE)
  endif()
endforeach()

function(install_executable name module)
  set(script "${PROJECT_BINARY_DIR}/executables/${name}")
  configure_file(cmake/executable.py.in "${script}" @ONLY)
  foreach(destination ${ARGN})
    install(PROGRAMS "${script}" DESTINATION ${destination})
  endforeach()
endfunction()

install_executable(catslam cli.main bin lib/${PROJECT_NAME})
foreach(node ${nodes})
  install_executable(${node} nodes.${node} lib/${PROJECT_NAME})
endforeach()

ament_export_dependencies(rosidl_default_runtime)
ament_package()
