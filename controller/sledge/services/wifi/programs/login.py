"""Give up root's privileges, and become the user who logged in."""

import os
import pwd


def drop_root() -> None:
    """Become the owner of the working directory, who has to read and remove what is written."""
    owner = pwd.getpwuid(os.stat(".").st_uid)
    if os.getuid() == 0 and owner.pw_uid != 0:
        os.initgroups(owner.pw_name, owner.pw_gid)
        os.setgid(owner.pw_gid)
        os.setuid(owner.pw_uid)
        os.environ.update(HOME=owner.pw_dir, USER=owner.pw_name, LOGNAME=owner.pw_name)
