"""Tags the wheel for every Python from 3.11 on, except where Python has no stable ABI."""

import sysconfig

from setuptools.command.bdist_wheel import bdist_wheel


class WheelCommand(bdist_wheel):
    def finalize_options(self) -> None:
        # setuptools refuses the tag on a free-threaded Python, which then gets a wheel of its own.
        stable = not sysconfig.get_config_var("Py_GIL_DISABLED")
        self.py_limited_api = "cp311" if stable else False
        for extension in self.distribution.ext_modules:
            extension.py_limited_api = stable
        super().finalize_options()
