from sledge.cli import main

main()
