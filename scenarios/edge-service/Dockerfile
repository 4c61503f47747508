# An HTTP service that needs no registry. First copy a static busybox into this folder.
FROM scratch
COPY busybox /bin/
RUN ["/bin/busybox", "--install", "-s", "/bin"]
COPY work /www/cgi-bin/
CMD ["httpd", "-f", "-p", "8000", "-h", "/www"]
