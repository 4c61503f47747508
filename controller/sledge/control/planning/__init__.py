"""Deciding what should run: admission, the reasons for rejections, and the changes to make."""
